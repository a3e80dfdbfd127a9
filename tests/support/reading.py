"""Reads files as a project would, without calculating anything."""

import datetime as dt
import io
import zipfile

import openpyxl

from kilnledger.pipelines.config.calendars import Calendar
from kilnledger.pipelines.config.file_inventory import list_input_files
from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.ingest.directory_ingester import DirectoryIngester
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.parquet_objects import get_frame
from kilnledger.pipelines.storage.project_cache import ProjectCache
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

HEADER = "date,ticket,wet_mass_t"
ROWS = ["2021-03-01,A1,25.38", "2021-03-14,A2,1436.2"]
CLEAN = "\n".join([HEADER, *ROWS, ""])
WEIGHINGS = [(dt.date(2021, 3, 1), 25.38), (dt.date(2021, 3, 14), 1436.2)]


class IngestedFiles:
    """The result of ingesting `files`. `store` is a directory whose parse cache other instances may share."""

    def __init__(
        self,
        directory,
        files,
        *mappings,
        zone="UTC",
        start=dt.date(2021, 1, 1),
        end=dt.date(2021, 12, 31),
        store=None,
        period_ends=None,
    ):
        directory = directory / str(len(list(directory.iterdir())))
        (directory / "scratch").mkdir(parents=True)
        self.exports = directory / "exports"
        for name, content in files.items():
            path = self.exports / name
            path.parent.mkdir(parents=True, exist_ok=True)
            if callable(content):
                content(path)
            else:
                path.write_bytes(content.encode() if isinstance(content, str) else content)
        mapped = [ExportMapping.model_validate({"files": "*", **mapping}) for mapping in mappings]
        calendar = Calendar(start, end, "01-01", zone, period_ends)
        self.cache = ProjectCache(ObjectStore(store or directory / "output"), "plant")
        self.ingester = DirectoryIngester(
            "exports/", EXPORT_DATASETS, mapped, calendar, directory / "scratch", {}, self.cache
        )
        self.findings = self.ingester.ingest_files(list_input_files(directory)).findings
        self.reports = list(self.ingester.reports.values())
        self.problems = {f.code: f.message for f in self.findings if f.severity != "note"}
        self.blocks = {f.code: f.message for f in self.findings if f.severity == "block"}
        for report in self.reports:
            assert report.rows_read == report.rows_accepted + report.rows_duplicate + report.rows_rejected

    def rows(self, dataset, *columns):
        """Return `columns` of the 2021 rows of `dataset`."""
        if dataset == "flare" and 2021 in self.ingester.logs:
            frame = get_frame(self.cache.store, "plant", self.ingester.logs[2021].object_name)
        elif dataset in self.ingester.frames:
            frame = self.ingester.frames[dataset].filter(_year=2021)
        else:
            return []
        return frame.select(columns).rows()

    @property
    def only(self):
        """The only finding with severity `review` or `block`."""
        (finding,) = [finding for finding in self.findings if finding.severity != "note"]
        return finding

    def message(self, code):
        return next(finding.message for finding in self.findings if finding.code == code)

    def clean(self, dataset, *columns):
        """Return the rows, after asserting that no finding has severity `review` or `block`."""
        assert self.problems == {}, self.problems
        return self.rows(dataset, *columns)

    @property
    def weighings(self):
        return self.clean("raw_material", "date", "wet_mass_t")

    def log(self, *columns):
        """Return the UTC timestamp and `columns` of each flare reading."""
        return [(f"{stamp:%m-%d %H:%M:%S}", *rest) for stamp, *rest in self.clean("flare", "timestamp", *columns)]


def build_zip(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def build_xlsx(sheets, merged=(), hidden=()):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
    book.save(content)
    return content.getvalue()
