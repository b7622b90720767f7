"""Who is in the overlay, and how to reach each member. docs/protocol-overlay.md lists the messages.

Every member holds the whole list (`roster`), and keeps it true by passing news over a few lasting connections
(`links`), which `membership` makes and mends. A member learns its own address from the others (`own_address`), and
one behind NAT is reached by asking it to call (`callbacks`). `local` and `discovery` find a first member.
"""

from overlay._members.discovery import Discovery
from overlay._members.membership import Membership
from overlay._members.roster import Member

__all__ = ["Discovery", "Member", "Membership"]
