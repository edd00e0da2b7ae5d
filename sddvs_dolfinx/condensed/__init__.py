"""The default method: static condensation with reduced bases (Huynh, Knezevic and Patera 2013).

A *port* is a piece of the interface between subdomains. Each port has a few port modes (Eftang and
Patera 2013), and each subdomain has a reduced basis for its interior. ``galerkin.py`` builds both
from snapshots, and ``global_modes.py`` builds one basis for the whole domain instead. ``routes.py``
chooses between them, and ``greedy.py`` decides which snapshots to solve.
"""
