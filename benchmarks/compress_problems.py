"""Pretrained models with their data, in disjoint parts for compressing, fine-tuning and scoring.

docs/benchmarks/index.md says what the files are.
"""

import gzip
import io
import tarfile
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import timm
import torch
from glm_problems import data_file
from PIL import Image
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn import functional
from transformers import AutoModel, AutoModelForCausalLM, AutoTokenizer

WINDOW = 256  # tokens


@dataclass
class Problem:
    model: nn.Module
    calibration: list
    tuning: list
    test: list
    timed: list
    forward: Callable  # (model, batch) to the outputs that matter
    score: Callable  # the outputs for the test batches, one by one, to a number
    loss: Callable  # (outputs, the original's outputs), for fine-tuning

    @torch.no_grad()
    def scored(self, model):
        return self.score(self.forward(model.eval(), batch) for batch in self.test)


def distillation(logits, teacher):
    logits, teacher = (x.flatten(0, -2).log_softmax(-1) for x in (logits, teacher))
    return functional.kl_div(logits, teacher, reduction="batchmean", log_target=True)


def minilm():
    name = "sentence-transformers/all-MiniLM-L6-v2"
    tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name).eval()
    texts = pd.read_csv(data_file("banking77.csv.gz")).text.tolist()
    stored = np.load(data_file("banking77_minilm.npz"))
    order = np.random.default_rng(0).permutation(len(texts))
    probe = LogisticRegression(C=30, max_iter=200)
    probe.fit(stored["x"][order[:6000]].astype("float32"), stored["y"][order[:6000]])

    def by_length(rows):
        return sorted(rows, key=lambda row: len(texts[row]))

    def batched(rows, size):
        parts = [[texts[row] for row in rows[start : start + size]] for start in range(0, len(rows), size)]
        return [tokenizer(part, padding=True, return_tensors="pt") for part in parts]

    def embed(model, batch):
        return functional.normalize(
            (model(**batch).last_hidden_state * batch["attention_mask"][..., None]).sum(1)
        )

    test = by_length(order[-1500:])
    return Problem(
        model,
        batched(by_length(order[:768]), 64),
        batched(order[6000:6960], 32),
        batched(test, 64),
        batched(test[::2], 32),
        embed,
        lambda outputs: 100 * probe.score(torch.cat(list(outputs)).numpy(), stored["y"][test]),
        lambda found, teacher: (found - teacher).square().sum(1).mean(),
    )


def resnet():
    with tarfile.open(data_file("imagenet_sample.tar")) as archive:
        images = [np.array(Image.open(io.BytesIO(archive.extractfile(file).read()))) for file in archive]
    x = (torch.tensor(np.stack(images)) / 255 - torch.tensor([0.485, 0.456, 0.406])) / torch.tensor(
        [0.229, 0.224, 0.225]
    )
    x, order = (
        x.permute(0, 3, 1, 2).contiguous(),
        torch.randperm(1000, generator=torch.Generator().manual_seed(0)),
    )
    return Problem(
        timm.create_model("resnet18.a1_in1k", pretrained=True).eval(),
        list(x[order[:256]].split(16)),
        list(x[order[256:496]].split(16)),
        list(x[order[500:]].split(25)),
        list(x[order[500:524]].split(1)),
        lambda model, batch: model(batch),
        lambda outputs: 100 * float((torch.cat(list(outputs)).argmax(1) == order[500:]).float().mean()),
        distillation,
    )


def language_model(name):
    tokenizer = AutoTokenizer.from_pretrained(name)

    def windows(part):
        with gzip.open(data_file(f"wikitext2_{part}.txt.gz"), "rt", encoding="utf-8") as file:
            text = file.read()
        marks = {" @-@ ": "-", " @,@ ": ",", " @.@ ": ".", " <unk>": "", " ,": ",", " .": ".", " '": "'"}
        for mark, plain in marks.items():
            text = text.replace(mark, plain)
        ids = torch.tensor(tokenizer(text, verbose=False).input_ids)
        rows = ids[: len(ids) // WINDOW * WINDOW].view(-1, WINDOW)
        return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]

    def perplexity(outputs):
        pairs = zip(outputs, test, strict=True)
        losses = [functional.cross_entropy(y[:, :-1].flatten(0, 1), ids[:, 1:].flatten()) for y, ids in pairs]
        return float(torch.stack(losses).mean().exp())

    valid, test = windows("valid"), list(windows("test")[:24].split(2))
    return Problem(
        AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32).eval(),
        list(valid[:32].split(2)),
        list(valid[32:62].split(1)),
        test,
        list(test[0].split(1)),
        lambda model, ids: model(ids, use_cache=False).logits.float(),
        perplexity,
        distillation,
    )
