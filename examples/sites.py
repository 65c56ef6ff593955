"""Three sites with no rows in common merge their heads into one classifier, and then one withdraws.

Run it with ``python examples/sites.py``. Each site has seen only some of the ten digits.
"""

import tempfile
from pathlib import Path

import torch
from sklearn.datasets import load_digits

import torchfb


def new_head():
    """The same seed gives every site the same random layer."""
    return torchfb.ELMHead(64, 300, 10, activation="relu", seed=0).double()


def main():
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    x, is_test = x / 16, torch.arange(len(x)) % 4 == 0
    sites = [~is_test & (y % 3 == site) for site in range(3)]

    def accuracy(head):
        return (head.predict(x[is_test]) == y[is_test]).double().mean().item()

    def difference(head, rows):
        (fresh := new_head()).fit(x[rows], y[rows])
        return (head(x) - fresh(x)).abs().max().item()

    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"site{site}.safetensors") for site in range(3)]
        for rows, file in zip(sites, files, strict=True):
            (head := new_head()).fit(x[rows], y[rows])
            torchfb.save(head, file, statistics=True)  # sums over the rows, and no row
            print(f"One site alone: {accuracy(head):.1%}")
        head, *others = map(torchfb.load, files)

    head.merge(*others)
    merged, errors = accuracy(head), [difference(head, ~is_test)]
    print(f"Merged: {merged:.1%}, and within {errors[0]:.0e} of a fit to all the rows")
    head.forget(x[sites[2]], y[sites[2]])
    errors.append(difference(head, sites[0] | sites[1]))
    print(f"Without the third: {accuracy(head):.1%}, and within {errors[1]:.0e} of a fit to the other two")
    return merged, errors


if __name__ == "__main__":
    main()
