"""What a settlement officer looks at before signing, and the review of runs. `every_check` lists the checks."""
