"""`python -m overlay` is the `tightlink` command."""

from overlay._cli import main

raise SystemExit(main())
