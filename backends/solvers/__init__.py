"""Runs IPOPT on an NLP, or corrects the optimum of a nearby one."""
