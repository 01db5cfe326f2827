"""The half to which the library's rules may be fitted."""

from field_models.design import inventories, operations

MODELS = [
    operations.block_replacement(),
    inventories.lost_sales(),
    operations.flow_line(),
    inventories.platelets(),
    operations.reservoir(),
    operations.call_centre(),
    inventories.serial_chain(),
    inventories.depot_spares(),
]
