"""Circuits of resistors and inductors, solved in closed form."""
