<notification xmlns="http://www.ripe.net/rpki/rrdp" version="1" session_id="35638c21-99ea-414d-bad0-0264d855b917" serial="5">
<snapshot uri="https://rpki.released.test/main/35638c21-99ea-414d-bad0-0264d855b917/snapshot-5.xml" hash="188022d1e8ce3a20cf01ce231bee949ebcd90508c3faf0935ddf9ffd4e89eaaa"/>
<delta serial="5" uri="https://rpki.released.test/main/35638c21-99ea-414d-bad0-0264d855b917/delta-5.xml" hash="eea19698b59e47bb19dfba03fffe50b601b01d8bf9860ade5c77ba1e422d7000"/>
<delta serial="4" uri="https://rpki.released.test/main/35638c21-99ea-414d-bad0-0264d855b917/delta-4.xml" hash="c38483e1bc5b9697bc1bfe28f5960c91e5c8abe1c10ff787095c317521fb35e0"/>
<delta serial="3" uri="https://rpki.released.test/main/35638c21-99ea-414d-bad0-0264d855b917/delta-3.xml" hash="daebe4e94ebc006db8613e22ddc70b4d37c6f16f5c5b4d35d7a6d241983d708d"/>
<delta serial="2" uri="https://rpki.released.test/main/35638c21-99ea-414d-bad0-0264d855b917/delta-2.xml" hash="8795ae3fc0aca71ac9f89ec1c2f3c887acbb2ff1fadd6462535e4d15d0fac434"/>
</notification>
