"""Who sold to whom: the documents from which members invoice each other."""
