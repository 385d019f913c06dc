<?xml version="1.0"?>
<dolfin xmlns:dolfin="http://fenicsproject.org">
  <mesh celltype="triangle" dim="2">
    <vertices size="13">
      <vertex index="0" x="0.000000000000000e+00" y="0.000000000000000e+00" />
      <vertex index="1" x="5.000000000000000e-01" y="0.000000000000000e+00" />
      <vertex index="2" x="1.000000000000000e+00" y="0.000000000000000e+00" />
      <vertex index="3" x="0.000000000000000e+00" y="5.000000000000000e-01" />
      <vertex index="4" x="5.000000000000000e-01" y="5.000000000000000e-01" />
      <vertex index="5" x="1.000000000000000e+00" y="5.000000000000000e-01" />
      <vertex index="6" x="0.000000000000000e+00" y="1.000000000000000e+00" />
      <vertex index="7" x="5.000000000000000e-01" y="1.000000000000000e+00" />
      <vertex index="8" x="1.000000000000000e+00" y="1.000000000000000e+00" />
      <vertex index="9" x="2.500000000000000e-01" y="2.500000000000000e-01" />
      <vertex index="10" x="7.500000000000000e-01" y="2.500000000000000e-01" />
      <vertex index="11" x="2.500000000000000e-01" y="7.500000000000000e-01" />
      <vertex index="12" x="7.500000000000000e-01" y="7.500000000000000e-01" />
    </vertices>
    <cells size="16">
      <triangle index="0" v0="0" v1="1" v2="9" />
      <triangle index="1" v0="0" v1="3" v2="9" />
      <triangle index="2" v0="1" v1="4" v2="9" />
      <triangle index="3" v0="3" v1="4" v2="9" />
      <triangle index="4" v0="1" v1="2" v2="10" />
      <triangle index="5" v0="1" v1="4" v2="10" />
      <triangle index="6" v0="2" v1="5" v2="10" />
      <triangle index="7" v0="4" v1="5" v2="10" />
      <triangle index="8" v0="3" v1="4" v2="11" />
      <triangle index="9" v0="3" v1="6" v2="11" />
      <triangle index="10" v0="4" v1="7" v2="11" />
      <triangle index="11" v0="6" v1="7" v2="11" />
      <triangle index="12" v0="4" v1="5" v2="12" />
      <triangle index="13" v0="4" v1="7" v2="12" />
      <triangle index="14" v0="5" v1="8" v2="12" />
      <triangle index="15" v0="7" v1="8" v2="12" />
    </cells>
    <data />
  </mesh>
</dolfin>
