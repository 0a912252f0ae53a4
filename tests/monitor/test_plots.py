import argparse
import json
import math

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import spikemat as sm
from spikemat import plot
from spikemat._cli import main
from spikemat._cli import plot as command


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    plt.close("all")


@pytest.fixture
def recording(matrix, tmp_path):
    """The weights times 1, 2 and 3."""
    with sm.ConnectionMonitor(matrix, tmp_path / "w", pre=sm.Group("in", (3, 2))) as monitor:
        for k in (1, 2):
            monitor.observe(1000 * k, matrix.with_data((k + 1) * np.asarray(matrix.data)))
    return monitor.path


def pixels(ax):
    return ax.images[0].get_array().filled(np.nan)


def spikemat_plot(*words):
    command.add_arguments(parser := argparse.ArgumentParser())
    return command.run(parser.parse_args(map(str, words)))


def test_heatmap(matrix, weights, recording):
    np.testing.assert_array_equal(pixels(plot.heatmap(matrix)), weights)
    ax = plot.heatmap(sm.read_snapshots(recording), snapshot=1, bins=2)
    means = [[np.nanmean(2 * weights[i : i + 3, j : j + 3]) for j in (0, 3)] for i in (0, 3)]
    np.testing.assert_allclose(pixels(ax), means, rtol=1e-6)
    assert ax.get_title() == "in → post at 1 s"


def test_the_heatmap_of_a_huge_matrix_is_small():
    n = 2_560_000
    w = sm.SparseMatrix.from_coo([1.0, 3.0], [0, 1], [n - 1, n - 2], (n, n), column_access=False)
    image = pixels(plot.heatmap(w))
    assert (image.shape, image[0, -1], np.isfinite(image).sum()) == ((256, 256), 2, 1)


def test_small_plots_show_labels(tmp_path, monkeypatch):
    def ticks(ax):
        return [
            [tick.get_text() for tick in axis.get_ticklabels()] for axis in (ax.xaxis, ax.yaxis)
        ]

    (path := tmp_path / "w.csv").write_text("pre,post\nV1,$a$\n")
    monkeypatch.setattr(command.pictures, "write", lambda *_: None)
    spikemat_plot(path, "-o", "w.png")
    assert ticks(plt.gcf().axes[0]) == [[r"\$a\$", "V1"]] * 2
    w, labels = sm.read_edges(path)
    assert plot.response_fields(w, neurons=[1], labels=labels).axes[0].get_title() == "pre V1"
    large = sm.DenseMatrix(np.eye(101))
    assert "n0" not in ticks(plot.heatmap(large, labels=[f"n{k}" for k in range(101)]))[0]
    with pytest.raises(ValueError, match="2 labels for a matrix of shape"):
        plot.heatmap(large, labels=labels)


def test_histogram():
    ax = plot.histogram(sm.DenseMatrix([[-1, 0.5, 1, np.nan]]), bins=2)
    assert ax.patches[0].get_data().values.tolist() == [1, 2]
    assert ax.get_xlabel() == "weight (1 not finite)"


@pytest.mark.parametrize("dense", [np.zeros((0, 0)), np.zeros((2, 2)), np.full((2, 2), 0.4)])
def test_no_weights_or_equal_ones(dense):
    w = sm.SparseMatrix.from_dense(dense)
    assert np.isfinite(pixels(plot.heatmap(w))).sum() == w.nnz
    assert plot.histogram(w).patches[0].get_data().values.sum() == w.nnz


def test_weights_over_time(recording, weights):
    snapshots, (i, j) = sm.read_snapshots(recording), np.argwhere(weights > 0)[0]
    lines = [
        line.get_ydata()
        for line in plot.weights_over_time(snapshots, synapses=[(i, j), (2, 0)]).lines
    ]
    expected = np.outer([np.nanmean(weights), weights[i, j], np.nan], [1, 2, 3])
    np.testing.assert_allclose(lines, expected, rtol=1e-6)
    every = [line.get_ydata()[0] for line in plot.weights_over_time(snapshots, synapses=99).lines]
    np.testing.assert_array_equal(every[1:], weights[~np.isnan(weights)])


def test_fields(recording, matrix, weights):
    figure = plot.receptive_fields(sm.read_snapshots(recording), neurons=[4], snapshot=0)
    np.testing.assert_array_equal(pixels(figure.axes[0]), weights[:, 4].reshape(2, 3))
    figure = plot.response_fields(matrix.T, neurons=[0, 1], grid=(1, 3, 2))
    np.testing.assert_array_equal(pixels(figure.axes[1]), weights[:, 1].reshape(2, 3).T)
    with pytest.raises(ValueError, match="has 4 neurons, expected 6"):
        plot.receptive_fields(matrix, grid=(2, 2))
    with pytest.raises(IndexError, match="column -1"):
        plot.receptive_fields(matrix, neurons=[-1])


def rendered(ax, dpi):
    """The colours within the axes."""
    ax.figure.set_dpi(dpi)
    ax.figure.canvas.draw()
    left, bottom, right, top = np.round(ax.bbox.extents).astype(int)
    return np.asarray(ax.figure.canvas.buffer_rgba())[::-1][bottom:top, left:right, :3].astype(int)


@pytest.mark.parametrize("grid", [(3200,), (3_000_000,), (2000, 1000)])
def test_every_synapse_of_a_field_shows(grid):
    size, across = math.prod(grid), np.linspace(0, grid[0] - 1, 46).astype(int)
    partners = across + math.prod(grid[1:]) // 2 * grid[0]
    w = sm.SparseMatrix.from_coo(0.4, partners, 0 * partners, (size, 1), column_access=False)
    image = rendered(plot.receptive_fields(w, grid=grid).axes[0], dpi=72)
    coloured = (np.ptp(image, axis=2) > 40).any(axis=0)
    assert np.count_nonzero(np.diff(coloured, prepend=False) & coloured) == 46


def test_a_heatmap_in_blocks_shows_both_signs_and_the_density():
    dense = np.where(np.arange(40) < 20, 0.1, -5.0)[:, None] * np.ones(40)
    dense[:, 20:] *= np.eye(40)[:, 20:] + np.eye(40)[:, :20]
    image = rendered(plot.heatmap(sm.SparseMatrix.from_dense(dense), bins=2), dpi=40)[::-1]
    redness = (image[..., 0] - image[..., 2])[np.ix_([10, -10], [10, -10])]
    assert redness[0, 0] > 2 * redness[0, 1] > 20
    assert redness[1, 0] < 2 * redness[1, 1] < -20


def test_the_command_takes_a_list_a_range_and_a_log_scale(tmp_path):
    (path := tmp_path / "w.csv").write_text("pre,post,w,delay\na,b,10,1\nb,a,1000,1\n")
    spikemat_plot(path, "--range", 1, 100, "--log", "-o", tmp_path / "w.png")
    assert plt.gcf().axes[0].images[0].norm(10) == pytest.approx(0.5)
    assert plot.histogram(sm.DenseMatrix([[1.0]]), log=True).get_yscale() == "log"


def test_a_title_is_made_printable(matrix):
    matrix.name = "a\x1b[2J\0\nb"
    assert plot.heatmap(matrix).get_title() == r"a\x1b[2J\x00\nb"


@pytest.mark.parametrize("kind", ["histogram", "weights-over-time", "response-fields"])
def test_the_command_draws(recording, tmp_path, kind):
    assert spikemat_plot(recording, "--kind", kind, "-o", tmp_path / "w.png") == 0
    with Image.open(tmp_path / "w.png") as image:
        assert len(image.getcolors(1 << 24)) > 100


def test_the_command_animates(recording, weights, tmp_path):
    spikemat_plot(recording, "-o", tmp_path / "w.gif")
    with Image.open(tmp_path / "w.gif") as image:
        assert image.n_frames == 3
    ax = plt.gcf().axes[0]
    np.testing.assert_array_equal(pixels(ax), 3 * weights)
    assert ax.images[0].norm.vmax == 3 * np.nanmax(weights)


def test_the_command_takes_a_matrix(matrix, weights, tmp_path):
    sm.write_wmat(path := tmp_path / "w.wmat", matrix)
    spikemat_plot(path, "-o", tmp_path / "w.svg")
    np.testing.assert_array_equal(pixels(plt.gcf().axes[0]), weights)
    for words, message in [
        (["-o", tmp_path / "w.gif"], "needs a recording"),
        (["-o", tmp_path / "w.xyz"], "xyz"),
        (["--grid", 2], "are for receptive-fields"),
        ([], "no display"),
    ]:
        with pytest.raises(ValueError, match=message):
            spikemat_plot(path, *words)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["w.svg", "w.wmat"]


def test_a_recording_is_described(recording, matrix, weights, capsys):
    assert main(["info", "--json", str(recording)]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["snapshots"], facts["last_ms"], facts["nnz"]) == (3, 2000, matrix.nnz)
    assert facts["mean"] == pytest.approx(3 * np.nanmean(weights))
