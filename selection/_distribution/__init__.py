"""Getting one file to many hosts: the best rate there is, who may supply whom, and which piece goes where."""
