"""Parsing single cells of a table: numbers, dates, tenors and option symbols."""
