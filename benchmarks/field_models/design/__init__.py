"""The half to which the library's rules may be fitted."""

from field_models.design import capacities, inventories, operations, orders, plans, stock_levels

MODELS = [
    operations.block_replacement(),
    inventories.lost_sales(),
    operations.flow_line(),
    inventories.platelets(),
    operations.reservoir(),
    operations.call_centre(),
    inventories.serial_chain(),
    inventories.depot_spares(),
    stock_levels.standing_order(),
    capacities.inspections(),
    capacities.conwip_line(),
    stock_levels.bakery(),
    stock_levels.distribution_tree(),
    stock_levels.repair_shops(),
    capacities.battery(),
    capacities.nurse_rota(),
    plans.filling_line(),
    orders.reorder_point(),
    plans.power_plants(),
    orders.fare_classes(),
    plans.appointments(),
    orders.joint_orders(),
    plans.project_crashing(),
    orders.repair_kit(),
]
