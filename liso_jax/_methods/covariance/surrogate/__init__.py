"""A quadratic model of f, and how it steers the search."""
