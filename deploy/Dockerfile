ARG PYTHON=python:3.12-slim-bookworm

FROM $PYTHON AS build
WORKDIR /source
COPY pyproject.toml README.md ./
RUN python -c 'import sys, tomllib; \
print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
    < pyproject.toml > requirements.txt
COPY libs libs
COPY services services
RUN python -m pip wheel --no-cache-dir --no-deps --wheel-dir dist .

FROM $PYTHON
# The files in the volumes `products` and `spool` belong to this number.
RUN useradd --uid 1000 --create-home downrange \
    && install -d -o 1000 -g 1000 /home/downrange/products /home/downrange/spool
# The dependencies have a layer of their own, which a change to the code leaves as it is.
COPY --from=build /source/requirements.txt /tmp/
COPY constraints.txt /tmp/
RUN python -m venv /opt/downrange \
    && /opt/downrange/bin/pip install --no-cache-dir -c /tmp/constraints.txt -r /tmp/requirements.txt
COPY --from=build /source/dist /tmp/dist
RUN /opt/downrange/bin/pip install --no-cache-dir --no-deps /tmp/dist/*.whl
USER 1000
ENV PATH=/opt/downrange/bin:$PATH DOWNRANGE_HOME=/home/downrange
WORKDIR /home/downrange
ENTRYPOINT ["downrange"]
