FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml requirements.txt README.md ./
COPY operator operator
# As constraints, the pins leave the development tools out.
RUN python -m venv --without-pip /opt/gbac \
    && pip --python /opt/gbac/bin/python install --no-cache-dir --constraint requirements.txt .

FROM python:3.12-slim
COPY --from=build /opt/gbac /opt/gbac
# The user has no entry in /etc/passwd, so libraries take its name and home from here.
ENV PATH=/opt/gbac/bin:$PATH USER=gbac HOME=/nonexistent
# Left alone, glibc keeps a heap for each thread, and never gives back the large buffers of listings.
ENV MALLOC_ARENA_MAX=1 MALLOC_MMAP_THRESHOLD_=524288
USER 65532:65532
EXPOSE 8080 9443
ENTRYPOINT ["gbac"]
CMD ["run"]
