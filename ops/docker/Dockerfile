# The context is a folder with the package from ops/deb. BASE is the Debian that it was built on, or a later one.
ARG BASE=debian:12-slim
FROM ${BASE}
COPY surety_*.deb /tmp/
RUN (dpkg -i /tmp/surety_*.deb || (apt-get update && apt-get install -fy)) && rm /tmp/surety_*.deb
USER surety
VOLUME /var/lib/surety
ENV SURETY_ADMIN_KEY=/var/lib/surety/admin.key
EXPOSE 7420/udp 7421
ENTRYPOINT ["surety"]
CMD ["serve", "--config", "/etc/surety/node.toml", "--http", "0.0.0.0:7421"]
