import numpy as np

from benchmarks import paper_run
from benchmarks.paper import Experiments
from nkm_gpu.jobs.config import read_config
from tests.helpers import ROOT


def test_the_long_run_resumes_to_the_same_images(tmp_path):
    setup = read_config(ROOT / "configs" / "paper.yaml", Experiments)[0].model_copy(update={"size": 8})

    def run(epochs, name):
        return paper_run.run(setup.model_copy(update={"epochs": epochs}), tmp_path / name)

    run(2, "cut.npz")
    (resumed, lines), (whole, whole_lines) = run(4, "cut.npz"), run(4, "whole.npz")
    assert np.array_equal(resumed, whole) and np.array_equal(lines[:, :4], whole_lines[:, :4])
    assert lines[-1, 2] < 0.5 * lines[0, 2]
