"""Fits the built-in table `nsqd` to the National Stormwater Quality Database.

Run `python -m fitting FOLDER`, where the folder holds sites.csv and events.csv.
"""
