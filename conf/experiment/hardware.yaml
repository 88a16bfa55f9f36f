# @package _global_
# drift tolerance against feedback delay, and against operations a symbol
name: hardware
parts: [hardware_delay, hardware_cost, hardware_pmd]
