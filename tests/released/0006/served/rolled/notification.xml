<notification xmlns="http://www.ripe.net/rpki/rrdp" version="1" session_id="fec6010e-0da9-4857-903d-6dfb04ca0c13" serial="4">
<snapshot uri="https://rpki.released.test/rolled/fec6010e-0da9-4857-903d-6dfb04ca0c13/snapshot-4.xml" hash="20d928167ddd4d4717df13a2d121b59838ce8c09289af9ea4df4d623e09609ae"/>
<delta serial="4" uri="https://rpki.released.test/rolled/fec6010e-0da9-4857-903d-6dfb04ca0c13/delta-4.xml" hash="51e405dec775b15895394ee3a8162e3e202d422751c43e7ddb44a9e9ea8361b1"/>
<delta serial="3" uri="https://rpki.released.test/rolled/fec6010e-0da9-4857-903d-6dfb04ca0c13/delta-3.xml" hash="997e35c00fd8f6a78b2fe637dc82570df1134c7bb02c68461cdf43a6727065e1"/>
<delta serial="2" uri="https://rpki.released.test/rolled/fec6010e-0da9-4857-903d-6dfb04ca0c13/delta-2.xml" hash="3684d351b064b299c81e44359ccfe7c91b5f8a11a9cb0b94632325df41441440"/>
</notification>
