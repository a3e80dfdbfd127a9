"""The publish stage: report files, dashboard data and notifications, built from stored results."""
