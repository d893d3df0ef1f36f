"""COCO's BBOB suite, from its definitions in Hansen, Finck, Ros and Auger (2009)."""
