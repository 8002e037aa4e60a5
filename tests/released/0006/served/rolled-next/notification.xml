<notification xmlns="http://www.ripe.net/rpki/rrdp" version="1" session_id="37a677c2-816f-4ff6-ba80-a017f4e40b24" serial="4">
<snapshot uri="https://rpki.released.test/rolled-next/37a677c2-816f-4ff6-ba80-a017f4e40b24/snapshot-4.xml" hash="731b56ad1e0932806d7710f18f2931d8bbe71ed196d02879f453066c827b1ff4"/>
<delta serial="4" uri="https://rpki.released.test/rolled-next/37a677c2-816f-4ff6-ba80-a017f4e40b24/delta-4.xml" hash="17efcb291e506a45285914d362c3ca034cfd46d22aa127a5ee695960c83185b6"/>
<delta serial="3" uri="https://rpki.released.test/rolled-next/37a677c2-816f-4ff6-ba80-a017f4e40b24/delta-3.xml" hash="c3bd7a6d011fe20ab87d2bf00ba31d50255bad59f2fe25d7ac20aa6b9fc04d39"/>
<delta serial="2" uri="https://rpki.released.test/rolled-next/37a677c2-816f-4ff6-ba80-a017f4e40b24/delta-2.xml" hash="d486e80e40698d12d85728c87c20290ab58b4a93e4609a443db6b9d2d022e7ec"/>
</notification>
