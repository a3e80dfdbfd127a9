"""The order of steps, from exports to warehouse. The documented functions are in kilnledger.pipelines.api."""
