"""The bucket model: prioritized, nested stores of an amount, and plans that fill and drain them."""

from downrange_buckets.bucket import Bucket
from downrange_buckets.plan import Activity, Bin, Plan, PlanError, Problem
from downrange_buckets.simulation import Result, simulate

__all__ = ["Activity", "Bin", "Bucket", "Plan", "PlanError", "Problem", "Result", "simulate"]
