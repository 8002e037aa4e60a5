<notification xmlns="http://www.ripe.net/rpki/rrdp" version="1" session_id="846ecd7d-3c3b-42f9-ba03-78370ac406a0" serial="2">
<snapshot uri="https://rpki.released.test/test-next/846ecd7d-3c3b-42f9-ba03-78370ac406a0/snapshot-2.xml" hash="a6a41812dfd9ff3ab8ff6490ebc036be3634ed6857c9ff29c07b4e9851930051"/>
<delta serial="2" uri="https://rpki.released.test/test-next/846ecd7d-3c3b-42f9-ba03-78370ac406a0/delta-2.xml" hash="54a20636f2fdf9dba0555b571d8d5c9682db010bd3a77af9786118a904394cb4"/>
</notification>
