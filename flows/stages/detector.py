"""The stage `train-detector`, and the index of held-out songs that is kept beside the detector."""

from functools import partial

from datasets_catalog.audio.song_index import SongIndex
from datasets_catalog.base.files import remove_partial_files
from datasets_catalog.base.workspace import HELD_OUT_FILE, MODEL_FILE
from datasets_catalog.held_out.gate import load_apart

from ..config.project import Project
from .stage import Result, Stage, settings_inputs


def detector_stage(project: Project) -> Stage:
    """Describe the training of the silence detector, on the labelled songs that pass the gate."""
    settings, splits, cache = project.settings, project.splits, project.cache
    folder = project.workspace.detector

    def work(fingerprint: str) -> Result:
        from silence_detector.trainer import train_detector
        from tacet_training.devices import require_gpu
        from tacet_training.launch import on_all_devices

        if settings.is_for_a_gpu:
            require_gpu(settings.compute)
        remove_partial_files(folder)
        songs = load_apart(cache, splits.train, splits.valid, project.test_songs)
        own = settings.detector.model_copy(update={"encoder": project.encoder})
        job = partial(train_detector, *songs, own, settings.compute, folder, fingerprint)
        return on_all_devices(job, settings.compute)

    inputs = {
        **settings_inputs("detector", settings.detector),
        "the training songs": cache.fingerprint(splits.train),
        "the validation songs": cache.fingerprint(splits.valid),
    }
    return Stage(project.workspace, "train-detector", inputs, [folder / MODEL_FILE], work)


def held_out_stage(project: Project) -> list[Stage]:
    """Describe the indexing of the test and validation songs, by which extraction knows them.

    A machine that only extracts may lack the labelled set; the stored index then serves.
    """
    musdb = project.settings.data.musdb
    if not (musdb and project.path(musdb).is_dir()):
        return []
    songs = project.splits.valid + project.test_songs
    path = project.workspace.detector / HELD_OUT_FILE

    def work(fingerprint: str) -> Result:
        mixtures = ((song.name, song.analysis_mixture()) for song in project.cache.load(songs))
        SongIndex.build(mixtures).save(path)
        return {"songs": len(songs)}

    inputs = {"the test and validation songs": project.cache.fingerprint(songs)}
    return [Stage(project.workspace, "index-held-out-songs", inputs, [path], work)]
