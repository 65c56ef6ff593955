import io
import pickle
from importlib import import_module


class _PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        found = super().find_class(module, name)
        if module.startswith("torchfb"):
            package = import_module(module.replace("._tabular", ".data").partition("._")[0])
            assert name[0] != "_"
            assert getattr(package, name, None) is found, f"{module}.{name} is private"
        return found


def round_trip(thing):
    """``thing``, pickled and loaded. The pickle must name none of torchfb's private classes."""
    return _PublicOnly(io.BytesIO(pickle.dumps(thing))).load()
