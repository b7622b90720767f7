"""`python -m tightlink` is the `tightlink` command."""

from tightlink._cli import main

raise SystemExit(main())
