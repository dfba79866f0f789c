"""Compares our int8 file with the float one and with Keras's own int8 export. See --help."""

import sys
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from absl import app, flags
from benchmarks.trial import TRACKS, Trial
from benchmarks.workers import saved_result

FLAGS = flags.FLAGS
flags.DEFINE_list("pretrained", None, ".keras classifiers or keras-hub presets.", required=True)
flags.DEFINE_string("dataset", "sample", "As for apps/train.py, if it fits in memory.")
flags.DEFINE_string("output_dir", "runs/benchmark-exports", "For the results.")
flags.DEFINE_integer("image_size", 128, "For photos of mixed sizes.", lower_bound=1)
flags.DEFINE_integer("steps", 94, "Of 32 images, after the cut.", lower_bound=1)

FILES = {"float": "Float32", "ours": "Our int8", "stock": "Keras's int8"}


def main(argv: list[str]) -> None:
    (folder := Path(FLAGS.output_dir)).mkdir(parents=True, exist_ok=True)
    arrays, size = folder / "data.npz", FLAGS.image_size
    source = {"dataset": FLAGS.dataset, "image_size": size}
    saved_result(
        folder / "data.json", source, "benchmarks.workers:decode", FLAGS.dataset, arrays, size
    )
    work = replace(TRACKS["finetune"][0], image_size=size, batch_size=32)
    lines = [
        f"| Network | FLOPs left | {' | '.join(FILES.values())} | Our form |",
        "| --- " * 6 + "|",
    ]
    for pretrained in FLAGS.pretrained:
        for flops in (1.0, 0.5):
            own, module = folder / f"{Path(pretrained).name}-{flops}", "benchmarks.export_trial"
            trial = Trial(
                work, "ours", "", 0, "float32", str(arrays), pretrained, flops, FLAGS.steps
            )
            job = {"steps": FLAGS.steps}
            files = saved_result(own / "files.json", job, f"{module}:write_files", trial, own)
            times = saved_result(own / "times.json", job, f"{module}:time_files", own, size)
            cells = ["{:.1%}, {:.1f} MB, {:.1f} ms".format(*files[x], times[x]) for x in FILES]
            lines.append(
                f"| {Path(pretrained).name} | {flops} | {' | '.join(cells)} | {files['form']} |"
            )
            print(lines[-1], flush=True)
    (folder / "results.md").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    app.run(main)
