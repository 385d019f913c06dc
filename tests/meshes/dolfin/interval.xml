<?xml version="1.0"?>
<dolfin xmlns:dolfin="http://fenicsproject.org">
  <mesh celltype="interval" dim="1">
    <vertices size="5">
      <vertex index="0" x="0.000000000000000e+00" />
      <vertex index="1" x="2.500000000000000e-01" />
      <vertex index="2" x="5.000000000000000e-01" />
      <vertex index="3" x="7.500000000000000e-01" />
      <vertex index="4" x="1.000000000000000e+00" />
    </vertices>
    <cells size="4">
      <interval index="0" v0="0" v1="1" />
      <interval index="1" v0="1" v1="2" />
      <interval index="2" v0="2" v1="3" />
      <interval index="3" v0="3" v1="4" />
    </cells>
    <data />
  </mesh>
</dolfin>
