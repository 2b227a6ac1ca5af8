import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# The problems are tiny, and the suite runs in parallel processes.
torch.set_num_threads(1)
