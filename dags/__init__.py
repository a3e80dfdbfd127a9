"""Airflow DAG definitions. Tasks pass only identifiers; the work is done in kilnledger.pipelines.api."""
