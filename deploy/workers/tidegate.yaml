# The keys of a Secret named tidegate-workers are variables here.
state-dir: /var/lib/tidegate
services:
  mailer:
    kubernetes: {name: mailer}
    settings: {policy: backlog, max-scale: 20}
    signals:
      jobs: {redis: {url: "${REDIS_URL:-redis://redis}", list: jobs}}
