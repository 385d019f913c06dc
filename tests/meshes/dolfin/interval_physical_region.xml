<?xml version="1.0"?>
<dolfin xmlns:dolfin="http://fenicsproject.org">
  <mesh_function>
    <mesh_value_collection name="f" type="uint" dim="1" size="4">
      <value cell_index="0" local_entity="0" value="7" />
      <value cell_index="1" local_entity="0" value="7" />
      <value cell_index="2" local_entity="0" value="0" />
      <value cell_index="3" local_entity="0" value="0" />
    </mesh_value_collection>
  </mesh_function>
</dolfin>
