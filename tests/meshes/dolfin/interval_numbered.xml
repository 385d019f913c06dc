<dolfin><mesh_function type="uint" dim="0" size="5">
<entity index="0" value="3"/>
<entity index="1" value="0"/>
<entity index="2" value="0"/>
<entity index="3" value="0"/>
<entity index="4" value="0"/>
</mesh_function></dolfin>
