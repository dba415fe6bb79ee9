"""Summarise a posterior that is tabulated on a grid."""
