<?xml version="1.0"?>
<dolfin xmlns:dolfin="http://fenicsproject.org">
  <mesh celltype="triangle" dim="2">
    <vertices size="21">
      <vertex index="0" x="1.000000000000000e+00" y="1.000000000000000e+00" />
      <vertex index="1" x="2.000000000000000e+00" y="4.999999999986935e-01" />
      <vertex index="2" x="3.749999999995793e-01" y="3.750000000004209e-01" />
      <vertex index="3" x="7.187499999993460e-01" y="2.812499999995107e-01" />
      <vertex index="4" x="2.937500000004589e-01" y="7.062500000004166e-01" />
      <vertex index="5" x="1.643750000000026e+00" y="3.520833333330544e-01" />
      <vertex index="6" x="5.000000000020599e-01" y="1.000000000000000e+00" />
      <vertex index="7" x="1.500000000000000e+00" y="0.000000000000000e+00" />
      <vertex index="8" x="1.000000000000000e+00" y="4.999999999986935e-01" />
      <vertex index="9" x="2.000000000000000e+00" y="0.000000000000000e+00" />
      <vertex index="10" x="0.000000000000000e+00" y="0.000000000000000e+00" />
      <vertex index="11" x="1.000000000000000e+00" y="0.000000000000000e+00" />
      <vertex index="12" x="4.999999999986935e-01" y="0.000000000000000e+00" />
      <vertex index="13" x="1.374999999999674e+00" y="6.250000000000002e-01" />
      <vertex index="14" x="1.706249999999828e+00" y="7.062499999995508e-01" />
      <vertex index="15" x="2.000000000000000e+00" y="1.000000000000000e+00" />
      <vertex index="16" x="0.000000000000000e+00" y="1.000000000000000e+00" />
      <vertex index="17" x="1.281250000000654e+00" y="2.812500000000819e-01" />
      <vertex index="18" x="0.000000000000000e+00" y="5.000000000020599e-01" />
      <vertex index="19" x="6.479166666669073e-01" y="6.437499999998403e-01" />
      <vertex index="20" x="1.500000000000000e+00" y="1.000000000000000e+00" />
    </vertices>
    <cells size="28">
      <triangle index="0" v0="2" v1="10" v2="18" />
      <triangle index="1" v0="2" v1="10" v2="12" />
      <triangle index="2" v0="4" v1="16" v2="18" />
      <triangle index="3" v0="2" v1="4" v2="18" />
      <triangle index="4" v0="4" v1="6" v2="16" />
      <triangle index="5" v0="2" v1="4" v2="19" />
      <triangle index="6" v0="4" v1="6" v2="19" />
      <triangle index="7" v0="2" v1="3" v2="12" />
      <triangle index="8" v0="2" v1="3" v2="19" />
      <triangle index="9" v0="3" v1="11" v2="12" />
      <triangle index="10" v0="0" v1="6" v2="19" />
      <triangle index="11" v0="3" v1="8" v2="19" />
      <triangle index="12" v0="0" v1="8" v2="19" />
      <triangle index="13" v0="3" v1="8" v2="11" />
      <triangle index="14" v0="8" v1="11" v2="17" />
      <triangle index="15" v0="7" v1="11" v2="17" />
      <triangle index="16" v0="8" v1="13" v2="17" />
      <triangle index="17" v0="0" v1="8" v2="13" />
      <triangle index="18" v0="0" v1="13" v2="20" />
      <triangle index="19" v0="5" v1="7" v2="17" />
      <triangle index="20" v0="5" v1="13" v2="17" />
      <triangle index="21" v0="5" v1="13" v2="14" />
      <triangle index="22" v0="13" v1="14" v2="20" />
      <triangle index="23" v0="5" v1="7" v2="9" />
      <triangle index="24" v0="14" v1="15" v2="20" />
      <triangle index="25" v0="1" v1="5" v2="9" />
      <triangle index="26" v0="1" v1="5" v2="14" />
      <triangle index="27" v0="1" v1="14" v2="15" />
    </cells>
    <data />
  </mesh>
</dolfin>
