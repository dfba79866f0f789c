"""`--evaluate`: scoring a finished run on labelled images."""

from keras_prunetrain.cli import ownership
from keras_prunetrain.cli.finished import BATCH_SIZE, FinishedRun
from keras_prunetrain.cli.summary import LISTED_CLASSES
from keras_prunetrain.data.load import load_labelled
from keras_prunetrain.reporting.evaluation import evaluate, per_class
from keras_prunetrain.reporting.gallery import Gallery
from keras_prunetrain.reporting.report import write_report
from keras_prunetrain.saving.run_log import load_run_log
from keras_prunetrain.text_table import text_table


def score(run: FinishedRun, dataset: str, data_dir: str | None) -> None:
    """Prints the accuracy on labelled images, and writes the run's report with their figures."""
    data = load_labelled(dataset, data_dir, run.class_names, run.framing)
    batches, scored = data.test(BATCH_SIZE), f"{data.test_size:,} labelled images"
    gallery = Gallery(run.class_names)
    result = evaluate(run.probabilities, batches, run.class_names, scored, gallery.add)
    rows = per_class(result)
    right, count = sum(row.right for row in rows), sum(row.images for row in rows)
    listed = [(r.name, f"{r.images:,}", f"{r.right / r.images:.1%}") for r in rows[:LISTED_CLASSES]]
    print(text_table([("class", "images", "accuracy"), *listed]))
    if len(rows) > LISTED_CLASSES:
        print(f"... and {len(rows) - LISTED_CLASSES:,} better classes")
    print(f"\nAccuracy: {right / count:.2%} on {data.description}")
    ownership.claim(run.folder, ownership.EVALUATION_PAGES)
    report, mistakes = (run.folder / name for name in ownership.EVALUATION_PAGES)
    write_report({**load_run_log(run.folder), "evaluation": result}, report)
    gallery.write(mistakes, scored)
    print(f"Report:   {report}\nMistakes: {mistakes}")
