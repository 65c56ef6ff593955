"""The training tasks of benchmarks/minibatch.py. Each builds its network from torch's global seed."""

import gzip
import os
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path

import pandas as pd
import torch
from common import mnist, standardised
from glm_problems import data_file
from torch import nn
from torch.nn import functional

from torchfb import prox

MINILM = "sentence-transformers/all-MiniLM-L6-v2"


@dataclass(frozen=True)
class Task:
    model: nn.Module
    train: tuple  # inputs and targets
    held_out: tuple
    batch_size: int
    steps: int
    loss: object = functional.cross_entropy
    penalty: prox.Penalty | None = None  # on the weight matrices


@cache
def small_digits(name):
    x, y = mnist(name)
    return functional.avg_pool2d(x.float().view(-1, 1, 28, 28), 2), y


def digits(held_out=10_000):
    return small_digits("mnist"), tuple(part[:held_out] for part in small_digits("mnist_test"))


@cache
def characters(part, every):
    """Windows of 32 bytes of WikiText-2, and the bytes that follow each of theirs."""
    text = gzip.decompress(data_file(f"wikitext2_{part}.txt.gz").read_bytes())
    windows = torch.tensor(list(text)).clamp(max=127).unfold(0, 33, every)
    return windows[:, :-1], windows[:, 1:]


def next_character(logits, y):
    return functional.cross_entropy(logits.flatten(0, 1), y.flatten())


def layers(*widths, activation=nn.GELU):
    pairs = pairwise(widths)
    return nn.Sequential(nn.Flatten(), *[m for pair in pairs for m in (nn.Linear(*pair), activation())][:-1])


def convolution(inputs, outputs, stride=1):
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()
    )


def pooled(channels):
    return nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, 10))


class Residual(nn.Sequential):
    def __init__(self, channels):
        super().__init__(convolution(channels, channels), convolution(channels, channels)[:2])

    def forward(self, x):
        return (x + super().forward(x)).relu()


class Transformer(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.embedding, self.positions = nn.Embedding(128, width), nn.Parameter(torch.randn(32, width))
        options = {"dropout": 0.0, "activation": "gelu", "batch_first": True, "norm_first": True}
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 2, 3 * width, **options) for _ in range(2)
        )
        self.output = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 128))
        self.mask = nn.Transformer.generate_square_subsequent_mask(32)

    def forward(self, x):
        x = self.embedding(x) + self.positions
        for block in self.blocks:
            x = block(x, self.mask, is_causal=True)
        return self.output(x)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.gru = nn.Embedding(128, 32), nn.GRU(32, 96, batch_first=True)
        self.output = nn.Linear(96, 128)

    def forward(self, x):
        return self.output(self.gru(self.embedding(x))[0])


class Intents(nn.Module):
    """MiniLM with a new head for 20 of Banking77's intents, and frozen embeddings."""

    def __init__(self):
        import transformers

        super().__init__()
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        self.minilm = transformers.AutoModelForSequenceClassification.from_pretrained(MINILM, num_labels=20)
        self.minilm.bert.embeddings.requires_grad_(False)

    def forward(self, tokens):
        return self.minilm(tokens, attention_mask=tokens > 0).logits


class LowRank(nn.Module):
    """LoRA: a frozen layer, and a product of rank 8 that starts at 0."""

    def __init__(self, layer):
        super().__init__()
        self.layer, self.down = layer, nn.Linear(layer.in_features, 8, bias=False)
        self.up = nn.Linear(8, layer.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.layer(x) + 2 * self.up(self.down(x))


@cache
def questions():
    from transformers import AutoTokenizer

    rows = pd.read_csv(data_file("banking77.csv.gz"))
    rows = rows.assign(intent=pd.factorize(rows.target, sort=True)[0]).query("intent < 20")
    rows = rows.sample(frac=1, random_state=0)
    options = {"padding": "max_length", "max_length": 16, "truncation": True, "return_tensors": "pt"}
    x = AutoTokenizer.from_pretrained(MINILM)(rows.text.tolist(), **options).input_ids
    y = torch.tensor(rows.intent.to_numpy())
    return (x[400:], y[400:]), (x[:400], y[:400])


def table():
    frame = pd.read_csv(Path(os.environ["TORCHFB_TABLES"], "protein_casp.csv.gz"))
    y, x = (standardised(part.to_numpy().copy()).float() for part in (frame.pop("target").to_frame(), frame))
    model = layers(9, 64, 64, 1, activation=nn.ReLU)
    return Task(model, (x[1000:], y[1000:]), (x[:1000], y[:1000]), 128, 400, functional.mse_loss)


def mlp():
    return Task(layers(196, 96, 96, 10), *digits(), 128, 500)


def cnn():
    model = nn.Sequential(convolution(1, 8), convolution(8, 16, 2), convolution(16, 32, 2), pooled(32))
    return Task(model, *digits(4000), 64, 300)


def residual_cnn():
    stages = convolution(1, 16, 2), Residual(16), convolution(16, 32, 2), Residual(32), Residual(32)
    return Task(nn.Sequential(*stages, pooled(32)), *digits(), 64, 400)


def transformer():
    return Task(Transformer(48), characters("valid", 32), characters("test", 3200), 16, 300, next_character)


def wide_transformer():
    return Task(Transformer(96), characters("valid", 8), characters("test", 1600), 32, 1500, next_character)


def minilm():
    return Task(Intents(), *questions(), 16, 60)


def lora():
    model = Intents()
    model.minilm.bert.requires_grad_(False)
    for block in model.minilm.bert.encoder.layer:
        attention = block.attention.self
        attention.query, attention.value = LowRank(attention.query), LowRank(attention.value)
    return Task(model, *questions(), 16, 120)


def resnet():
    import timm

    def enlarged(x, y):
        return 4 * functional.interpolate(x[:5000], 32, mode="bilinear").expand(-1, 3, -1, -1) - 1, y[:5000]

    model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10)
    return Task(model, *(enlarged(*part) for part in digits(1000)), 32, 80)


def mlp_l1():
    return replace(mlp(), penalty=prox.L1(1e-4))


def cnn_l1():
    return replace(cnn(), penalty=prox.L1(1e-4))


def mlp_groups():
    return replace(mlp(), penalty=prox.GroupL2(1e-3))


def mlp_box():
    return replace(mlp(), penalty=prox.Box(-0.15, 0.15))


def gru():
    return Task(Recurrent(), characters("valid", 32), characters("test", 3200), 32, 400, next_character)


def autoencoder():
    train, held_out = ((x, x.flatten(1)) for x, _ in digits())
    model = layers(196, 128, 16, 128, 196, activation=nn.Tanh)
    return Task(model, train, held_out, 256, 800, functional.mse_loss)


# Each task's name, builder and number of seeds, and the rate from which the peers' sweeps start.
TUNED_ON = {
    "Regression on a table": (table, 3, 0.016),
    "MLP": (mlp, 3, 0.016),
    "CNN with BatchNorm": (cnn, 3, 0.064),
    "Residual CNN": (residual_cnn, 3, 0.016),
    "Character transformer": (transformer, 3, 0.016),
    "A wider, longer one": (wide_transformer, 1, 0.004),
    "Fine-tuning MiniLM": (minilm, 2, 0.001),
    "A LoRA on MiniLM": (lora, 2, 0.008),
    "Fine-tuning ResNet-18": (resnet, 3, 0.004),
    "MLP under L1": (mlp_l1, 3, 0.016),
    "CNN under L1": (cnn_l1, 3, 0.016),
    "MLP under a group lasso": (mlp_groups, 3, 0.016),
    "MLP in a box": (mlp_box, 3, 0.016),
}
KEPT_ASIDE = {"Character GRU": (gru, 3, 0.016), "Autoencoder": (autoencoder, 3, 0.016)}
