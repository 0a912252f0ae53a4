"""SONATA's edges, with their types, parameters and nodes."""

import json
import shutil

import h5py
import numpy as np
import pytest

import spikemat as sm

pytestmark = pytest.mark.filterwarnings("error::spikemat.WmatWarning")

M, SIGNED = [[0, 5], [3, 0]], [[0, 5], [-3, 0]]
EDGES = {"source_node_id": [0, 1], "target_node_id": [1, 0], "edge_type_id": [7, 8]}
GROUPED = {"edge_group_id": [0, 0], "edge_group_index": [1, 0]}
TYPES = "edge_type_id syn_weight dynamics_params\n7 5 exc.json\n8 3 inh.json\n"
MODELS = {"exc.json": '{"sign": 1}', "inh.json": '{"sign": -1, "tau": 4}'}


@pytest.fixture
def circuit(tmp_path):
    """Writes edges, their types and other files, and returns the path of the edges."""

    def circuit(datasets=(), types=None, populations="e", files=(), name="net/a_edges.h5"):
        files = dict(files) | ({"net/a_edge_types.csv": types} if types else {})
        for file, text in (files | {name: ""}).items():
            (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / file).write_text(text)
        with h5py.File(tmp_path / name, "w") as root:
            for population in populations:
                group = root.create_group(f"edges/{population}")
                group.update(EDGES | dict(datasets))
                for end in "source", "target":
                    group[f"{end}_node_id"].attrs["node_population"] = "v1"
        return tmp_path / name

    return circuit


def dense(path, **options):
    return sm.read_edges(path, **options)[0].to_scipy().toarray().tolist()


def test_populations_have_their_own_types(circuit):
    rows = "7 a 5 1\n8 a 3 2\n7 b 50 3\n8 b 30 4\n"
    path = circuit(types="edge_type_id population syn_weight delay\n" + rows, populations="ab")
    for population, weights, delays in ("a", [5, 3], [1, 2]), ("b", [50, 30], [3, 4]):
        W, _ = sm.read_edges(path, population=population, step_ms=1)
        assert (W.data.tolist(), W.delays.tolist()) == (weights, delays)
    with pytest.raises(ValueError, match="type 7 is there twice"):
        dense(circuit(types="edge_type_id kind syn_weight delay\n" + rows))


@pytest.mark.parametrize("folder", ["net", "components/synaptic_models", "elsewhere/models"])
def test_signs(circuit, tmp_path, folder):
    files = {f"c/{folder}/{name}": text for name, text in MODELS.items()}
    files["c/net/a_edge_types.csv"] = TYPES
    if folder.startswith("elsewhere"):
        edges = {"edges_file": "$BASE/net/a_edges.h5", "edge_types_file": "$PARTS/types.csv"}
        config = {
            "manifest": {"$BASE": "${configdir}", "$PARTS": "$BASE/elsewhere"},
            "components": {"synaptic_models_dir": "$PARTS/models"},
            "networks": {"edges": [edges]},
        }
        files["c/circuit_config.json"] = json.dumps(config)
        files["c/elsewhere/types.csv"] = files.pop("c/net/a_edge_types.csv")
    path = circuit(files=files, name="c/net/a_edges.h5")
    assert dense(path) == dense(path, weight="syn_weight") == SIGNED
    archive = shutil.make_archive(tmp_path / "packed", "zip", tmp_path / "c")
    assert dense(archive, member="net/a_edges.h5") == SIGNED


def test_an_edges_own_sign_overrides_its_types(circuit):
    files = {f"net/{name}": text for name, text in MODELS.items()}
    path = circuit({"0/dynamics_params/sign": [-1, 1]}, TYPES, files=files)
    assert dense(path) == [[0, -5], [3, 0]]


def test_signs_that_cannot_be_found_are_told(circuit):
    with pytest.warns(sm.WmatWarning, match="'inh.json' may make weights negative.*`weight`"):
        assert dense(path := circuit(types=TYPES)) == M
    assert dense(path, weight="syn_weight") == M


@pytest.mark.parametrize("types", [None, "edge_type_id gMax\n7 5\n8 3\n"])
def test_edges_with_no_weight_are_told(circuit, types):
    with pytest.warns(sm.WmatWarning, match="no syn_weight.*`weight`"):
        assert dense(circuit(types=types)) == [[0, 1], [1, 0]]


def test_the_shape_holds_every_node_id(circuit):
    path = circuit({"0/syn_weight": [5, 3]})
    with h5py.File(path.with_name("v1_nodes.h5"), "w") as root:
        root.update({"nodes/v1/node_id": [0, 4, 7], "nodes/v1/node_type_id": [1, 1, 1]})
    assert dense(path) == np.pad(M, (0, 6)).tolist()


@pytest.mark.parametrize(
    ("datasets", "types", "weight"),
    [
        ({"0/syn_weight": [5, 3]}, None, None),
        ({"0/syn_weight": [3, 5], "edge_group_index": [1, 0]}, None, None),
        ({"default/syn_weight": [5, 3]}, None, None),
        ({"syn_weight": [5, 3]}, None, None),
        ({}, "edge_type_id syn_weight\n7 5\n8 3\n", None),
        (GROUPED | {"0/dynamics_params/weight": [3, 5]}, None, "dynamics_params/weight"),
        (GROUPED, "edge_type_id gMax\n7 5\n8 3\n", "gMax"),
    ],
)
def test_where_weights_may_lie(circuit, datasets, types, weight):
    assert dense(circuit(datasets, types), weight=weight) == M


def test_where(circuit):
    types = "edge_type_id syn_weight kind\n7 5 chemical\n8 NULL gap\n"
    path = circuit(GROUPED | {"0/section": ["soma", "dendrite"]}, types)
    for where in {"kind": "chemical"}, {"edge_type_id": 7}, {"section": ["dendrite"]}:
        assert dense(path, where=where) == [[0, 5], [0, 0]]


@pytest.mark.slow
def test_what_pynn_exports(tmp_path):
    import pyNN.mock as sim
    from pyNN.network import Network
    from pyNN.serialization import export_to_sonata

    sim.setup(timestep=0.1)
    cells = sim.Population(2, sim.IF_cond_exp(), label="cells")
    listed = sim.FromListConnector([(0, 1, 5, 0.3), (1, 0, 3, 1.5)], ["weight", "delay"])
    synapses = sim.Projection(cells, cells, listed, sim.StaticSynapse(), label="own")
    export_to_sonata(Network(cells, synapses), str(tmp_path / "c"))
    path = next(tmp_path.glob("c/networks/edges_*.h5"))
    W, _ = sm.read_edges(path, weight="dynamics_params/weight", step_ms=0.1)
    assert (W.data.tolist(), W.delays.tolist()) == ([5, 3], [3, 15])
    synapses.save("weight", str(path := tmp_path / "weights"))
    assert dense(path) == M
