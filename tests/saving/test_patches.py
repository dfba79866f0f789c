"""The process-wide patches leave alone each model that we have never pruned."""

from tests.helpers import finish, start

SCRIPT = """
import copy, zipfile
import h5py, keras
from tests.helpers import chain, images

def traces(model):
    found = [model.to_json(), sorted(vars(model)), type(model.get_weights()).__name__]
    model.set_weights(model.get_weights())
    for name in ("m.keras", "m.h5", "m.weights.h5"):
        (model.save_weights if "weights" in name else model.save)(name)
        model.load_weights(name)
        source = zipfile.ZipFile(name).open("model.weights.h5") if "keras" in name else name
        with h5py.File(source) as file:
            found.append(sorted(file.attrs))
            file.visititems(lambda path, item: found.append([path, sorted(item.attrs)]))
    loaded = [keras.models.load_model(name, compile=False) for name in ("m.keras", "m.h5")]
    for other in (*loaded, copy.deepcopy(model)):
        found += [sorted(vars(other)), other(images(2)[0]).numpy().tolist()]
    try:
        model.set_weights([w[..., :1] for w in model.get_weights()])
    except ValueError as error:
        found.append(str(error))
    return found

bystander = chain()
traces(bystander)
before = traces(bystander)
from keras_prunetrain import PruneTrainCallback
pruned = chain()
pruned.fit(*images(16), batch_size=8, callbacks=[PruneTrainCallback()], verbose=0)
pruned.save("pruned.keras")
assert traces(bystander) == before
"""


def test_another_model_saves_and_loads_as_it_did_before_the_import(tmp_path):
    finish(start("-c", SCRIPT, cwd=tmp_path))
