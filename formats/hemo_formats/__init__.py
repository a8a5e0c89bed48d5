"""Reads recordings from, and writes results to, the field's file formats."""

from hemo_formats.errors import FileError
from hemo_formats.readers import find_recordings
from hemo_formats.recording_file import RecordingFile, open_recording, read
from hemo_formats.writers import ResultWriter, open_writer

__all__ = [
    "FileError",
    "RecordingFile",
    "ResultWriter",
    "find_recordings",
    "open_recording",
    "open_writer",
    "read",
]
