-- Where the weights are deliveries, the mass charged is the deliveries less the increase in stock.
select
    part,
    weighed_dry_t + opening_stock_dry_t - closing_stock_dry_t as raw_material_dry_t
from figures
