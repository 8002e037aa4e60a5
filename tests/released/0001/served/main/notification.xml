<notification xmlns="http://www.ripe.net/rpki/rrdp" version="1" session_id="b4be131b-2a31-4599-9b7f-1a58bf840658" serial="3">
<snapshot uri="https://rpki.released.test/main/b4be131b-2a31-4599-9b7f-1a58bf840658/snapshot-3.xml" hash="ff79ba4bc75bef6216a9a844b9621bcb55a9f36c2198b9a2220a6e5323f63d2f"/>
<delta serial="3" uri="https://rpki.released.test/main/b4be131b-2a31-4599-9b7f-1a58bf840658/delta-3.xml" hash="42b1fc785fb88616dacac0b1f97cacadb6be813da16c62a337cf05338e59c067"/>
<delta serial="2" uri="https://rpki.released.test/main/b4be131b-2a31-4599-9b7f-1a58bf840658/delta-2.xml" hash="9e448837f919bdc1f84a428d4a1084fd40ad7826cb650b97e7a6eaeff76af8a1"/>
</notification>
