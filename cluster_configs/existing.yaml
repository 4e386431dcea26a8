# A scheduler that is already running. Without TLS, use a tcp:// address and leave out tls.
type: existing
address: tls://127.0.0.1:8786
tls:  # relative to this file
  ca: certificates/ca.pem
  cert: certificates/client.pem
  key: certificates/client.key
