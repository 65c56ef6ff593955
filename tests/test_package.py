import ast
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import torchfb

SCRIPT = """
import sys, warnings, torch
def settings():
    stream = torch.get_rng_state().tolist()
    return torch.get_num_threads(), torch.get_default_dtype(), stream, list(warnings.filters)
before, loaded = settings(), set(sys.modules)
from torchfb import ELMHead, ForwardBackward, LinearSVM, lasso, mescom, methods, minimize, prox
added = {name.split(".")[0] for name in set(sys.modules) - loaded} - sys.stdlib_module_names
assert added <= {"torchfb", "torch"}, added
assert settings() == before
"""


def test_the_solvers_load_only_torch_and_change_no_global_state():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)


def test_the_lazy_names_are_the_declared_ones():
    assert {name for names in torchfb._EXPORTS.values() for name in names} < set(torchfb.__all__)
    assert all(getattr(torchfb, name).__name__.endswith(name) for name in torchfb.__all__)


def test_no_package_uses_a_private_attribute_of_another():
    root, defined, used = Path(torchfb.__file__).parent, defaultdict(set), set()
    for path in root.rglob("*.py"):
        package = path.relative_to(root).parts[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                names = [each.name for each in node.body if isinstance(each, ast.FunctionDef)]
                fields = [each for each in node.body if isinstance(each, ast.Assign | ast.AnnAssign)]
                names += [
                    each.id for field in fields for each in ast.walk(field) if isinstance(each, ast.Name)
                ]
                for name in names:
                    defined[name].add(package)
            elif isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[:2] != "__":
                if ast.unparse(node.value) not in ("self", "cls", "super()"):
                    used.add((package, node.attr))
                elif isinstance(node.ctx, ast.Store):
                    defined[node.attr].add(package)
    assert ("nn", "_stream") in used
    assert not [(package, name) for package, name in used if defined[name] and package not in defined[name]]
