"""Assemble the sound of a bedroom, from recorded parts where there are any, else synthetic ones.

The level of a usual breath or snore is 1, or 0 dB. Sound is made at the sound model's rate.
"""
