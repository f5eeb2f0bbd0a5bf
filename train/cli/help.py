"""A command's `--help`, with its options in groups."""

from typing import Any

from typer.core import TyperCommand

# By an option's first flag, so that it is in the same group in every command. Flags that are not
# here are the command's own, and come first.
_GROUPS = {
    "Training": "--train --algo --from --steps --aids --set --settings",
    "Measuring the cost": "--jobs --warmup --precision --replications --regret",
    "Reading a log of orders": "--replay --date-order --working-time",
    "Reading a product table": "--changeovers --changeover-costs --column --where --unit "
    "--time-unit --hours-per --matrix-rows --sheet --encoding",
    "Output": "--all --out --overwrite --json",
}
_GROUP_OF = {flag: group for group, flags in _GROUPS.items() for flag in flags.split()}


class GroupedCommand(TyperCommand):
    """Lists options under headings, as plain text. Typer's own panels are slow to import."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {
            heading: [] for heading in ("Arguments", "Options", *_GROUPS)
        }
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                own = "Arguments" if parameter.param_type_name == "argument" else "Options"
                sections[_GROUP_OF.get(parameter.opts[0], own)].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)
