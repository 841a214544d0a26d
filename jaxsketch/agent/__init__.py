"""`Agent`: any policy as a stateful object, for use in a service."""

from jaxsketch.agent._agent import Agent
from jaxsketch.agent._choice import Choice, Choices, Prediction

__all__ = ["Agent", "Choice", "Choices", "Prediction"]
