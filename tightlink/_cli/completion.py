"""`tightlink completion` writes a shell's completion script from the commands' own parsers."""

import argparse

from tightlink._cli.output import print_text

HELP = "print a script that lets a shell complete commands and options"
EXAMPLE = """
tightlink completion bash > ~/.local/share/bash-completion/completions/tightlink
tightlink completion zsh > /usr/local/share/zsh/site-functions/_tightlink
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shell", choices=["bash", "zsh", "fish"])


async def run(args: argparse.Namespace) -> int:
    import shtab

    paths = {"FILE": shtab.FILE, "PATH": shtab.FILE, "DIR": shtab.DIRECTORY}
    for command in args.commands.values():
        for action in command._actions:  # argparse has no public list of them
            if action.metavar in paths:
                action.complete = paths[action.metavar]
    print_text(shtab.complete(args.parser, args.shell))
    return 0
