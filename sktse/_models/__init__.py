"""The paper's two applications, built on the shared inference."""

from .copula.copula_garch import CopulaGarch
from .peers.peer_effects import PeerEffects
