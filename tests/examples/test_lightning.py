from examples import mnist9_svm, physics_informed


def test_mnist9_svm(need_data):
    need_data("mnist")
    scores = mnist9_svm.main(rows=1000, iterations=10)
    assert min(found["val_accuracy"] for found in scores.values()) > 0.88
    assert scores["newton"]["objective"] < scores["mescom"]["objective"]


def test_the_physics_informed_network_nears_the_exact_solution(tmp_path):
    assert physics_informed.main(epochs=25, out=tmp_path / "burgers.png") < 0.01
