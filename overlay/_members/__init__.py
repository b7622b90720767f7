"""Who is in the overlay, and how to reach each member. docs/protocol-overlay.md is the specification."""

from overlay._members.discovery import Discovery
from overlay._members.membership import Membership
from overlay._members.roster import Member

__all__ = ["Discovery", "Member", "Membership"]
