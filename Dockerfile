FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY ledger ledger
COPY consumers consumers
COPY schemas schemas
RUN python -m venv /opt/wesm && /opt/wesm/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim
COPY --from=build /opt/wesm /opt/wesm
# A new volume takes the owner of the folder that it is mounted on.
RUN useradd --uid 10001 --create-home --home-dir /var/lib/wesm wesm
ENV PATH=/opt/wesm/bin:$PATH
USER 10001
WORKDIR /var/lib/wesm
CMD ["wesm-kafka", "run"]
