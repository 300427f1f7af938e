"""The error scale matrix of a group, and the stages that whiten by it."""
