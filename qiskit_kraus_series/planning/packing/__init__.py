"""Packing the rows that must run into jobs, and pricing them.

A *row* is one circuit with one set of parameter values. Its *need* is the shots that it must get,
or 1/precision² on an Estimator. ``draft`` collects the rows that planning asks for, ``jobs`` packs
them, and ``pricing`` counts their shots, time and bytes. ``marked`` holds circuits whose jumps are
sampled.
"""
